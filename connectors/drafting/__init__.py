"""Drafts a site file from what an archive holds."""
