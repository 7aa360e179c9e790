"""Sample paths: random numbers, step lengths, the integrator, and what happens at a wall or a date."""
