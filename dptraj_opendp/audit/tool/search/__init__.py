"""These modules read a mechanism's outputs, score them, and search for neighbouring inputs."""
