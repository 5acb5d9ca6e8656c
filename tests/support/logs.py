from tokenbudget.logs.arrivals import arrivals_in
from tokenbudget.logs.log import Log


def read_arrivals(path, where=None):
    return arrivals_in(Log(path, where))
