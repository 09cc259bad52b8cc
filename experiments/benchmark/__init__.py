"""Speed and memory, each as a ratio to a peer in the same run. docs/speed.md has the method."""
