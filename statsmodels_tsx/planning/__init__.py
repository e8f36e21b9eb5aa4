"""Before the experiment: how long, how often to switch, and the schedule itself."""
