"""Elements; tensor meshes and the user's meshes; point location."""
