"""The SQL index. It holds nothing that the log and the containers cannot give again."""
