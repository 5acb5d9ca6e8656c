"""Chat requests as clients send them: read from a file, and rendered as the server would."""
