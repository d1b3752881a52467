"""What people run: config files, Prefect flows, schedules, reports and the command line."""
