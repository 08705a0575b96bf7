"""The perfectly matched layer."""
