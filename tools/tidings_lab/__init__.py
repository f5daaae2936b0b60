"""The simulator, workloads, experiments and testbeds of Tidings."""
