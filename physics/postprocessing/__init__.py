"""The post-processor, which weighs, calibrates and verifies the sources' forecasts.

It knows no source by name. `post_processor` calls the other modules.
"""
