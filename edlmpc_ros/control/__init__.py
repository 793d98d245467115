"""One control step: estimate, supervise, plan, command."""
