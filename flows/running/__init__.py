"""A run as a Prefect flow: its stages, the server that it reports to, and schedules.

Importing this turns Prefect's usage reporting off, unless the user has chosen.
"""

import os

# Prefect reads these as it is imported, and no one of them covers the others.
os.environ.setdefault("DO_NOT_TRACK", "1")
os.environ.setdefault("PREFECT_SERVER_ANALYTICS_ENABLED", "false")
os.environ.setdefault("PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY", "false")
os.environ.setdefault("PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS", "false")
