"""The effects among other people than the sample's."""
