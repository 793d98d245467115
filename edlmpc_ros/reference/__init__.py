"""What is wanted over the horizon. `preview` is all that the loop knows of it."""
