"""A server's profile, fitted to the requests that it handled."""

from pathlib import Path

from tokenbudget.profiles.calibration import ProfileFit, fit_profile
from tokenbudget.profiles.request_logs import read_requests
from tokenbudget.profiles.served import Requests
from tokenbudget.queueing.profile import Profile

EXAMPLE = Path(__file__).with_name("a100-llama3-8b.json")

__all__ = ["EXAMPLE", "Profile", "ProfileFit", "Requests", "fit_profile", "read_requests"]
