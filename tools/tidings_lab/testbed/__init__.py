"""Real peers, as processes, as containers or already running, and workloads replayed on them."""
