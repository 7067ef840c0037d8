"""Items, tasks, passes, the planner and the kernels."""
