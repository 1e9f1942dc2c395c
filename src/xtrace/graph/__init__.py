"""A graph of tasks that persists between runs, and reruns only what really changed."""
