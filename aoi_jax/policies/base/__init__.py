"""What a policy is to users, to the planner and to the simulator."""
