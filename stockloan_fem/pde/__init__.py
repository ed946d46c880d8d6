"""The equation in mesh coordinates: moving frames, and the conditions on the sides."""
