"""The checked, public calls on rays and meshes."""
