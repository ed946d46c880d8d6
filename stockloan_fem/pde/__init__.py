"""The equation in mesh coordinates: frames, dependence on time, and the conditions on the sides."""
