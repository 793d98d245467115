"""A wheeled base that follows a planner's path."""
