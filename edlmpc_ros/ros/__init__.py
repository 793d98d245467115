"""The two nodes and their message adapters: the only place that imports rclpy."""
