"""A server's profile, fitted to the requests that it handled."""

from tokenbudget.basics.bundled import EXAMPLE_PROFILE as EXAMPLE
from tokenbudget.profiles.calibration import ProfileFit, fit_profile
from tokenbudget.profiles.request_logs import read_requests
from tokenbudget.profiles.served import Requests
from tokenbudget.queueing.profile import Profile

__all__ = ["EXAMPLE", "Profile", "ProfileFit", "Requests", "fit_profile", "read_requests"]
