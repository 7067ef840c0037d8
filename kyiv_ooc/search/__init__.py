"""Items, work units, passes, the planner and the kernels."""
