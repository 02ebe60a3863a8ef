"""Models that the third release pickled name `Period` by this module."""

from upl_dist._method.biases import Period as Period
