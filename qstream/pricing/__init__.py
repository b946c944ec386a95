"""What reading states is expected to take and to cost, before any job is sent."""
