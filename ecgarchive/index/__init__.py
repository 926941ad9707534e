"""The SQL index. It holds nothing that the log and the containers cannot give again.

SQLAlchemy defines the tables, pools connections and builds the searches. The fixed statements are plain SQL:
loading SQLAlchemy would take a quarter of an `ecgarchive read`, and its overhead is ten times a look-up.
"""
