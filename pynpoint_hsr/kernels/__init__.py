"""Layer 1: arrays in, arrays out. No I/O, no printing, no PynPoint, no change to inputs."""
