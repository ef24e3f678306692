"""Requests about what an image is made from."""

UNFINISHED = b"hermetic.disk 1: this device holds only a part of an image.\n"
"""What a device starts with until the conversion to it is complete."""
