"""Forecasts for the next hours, from a site's readings, its climate and the team's own forecasts.

Cameras see only minutes ahead. What lies beyond is worked out at the targets, without maps.
"""
