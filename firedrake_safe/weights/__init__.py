"""Weighted moments in physical space, and the small cells of the physical weights."""
