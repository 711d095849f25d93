"""When forecasts for the morning are issued, while it is still dark."""

import math

from ...schemas.clock import DAY, HOUR, QUARTER_HOUR, Day
from ...schemas.site import Site
from ..numerics.caching import site_cache
from ..radiometry.sun import sun_at

_DUSK = 5400
"""Instruments that rest by night stop within so many seconds of sunset."""
_RISEN = 1.0
"""Degrees. Nowcasts begin at about this elevation, once the clear sky has a beam."""


@site_cache(2)
def night_issues(site: Site, day: Day) -> tuple[int, ...]:
    """The quarter hours before sunrise from which a lead beyond the maps reaches the daylight."""
    settings, period = site.nowcasts, site.maps.period
    if not settings.has_later_leads:
        return ()
    every, reach = math.lcm(QUARTER_HOUR, period), settings.all_leads[-1]
    times = range(math.ceil(day.start / every) * every, day.end + reach, every)
    lit = [time for time in times if sun_at(site.site, time).elevation > _RISEN]
    return tuple(
        time
        for time in times
        if time < day.end
        and time not in lit
        and time % settings.period < period
        and any(0 < later - time <= reach for later in lit)
    )


def morning_issues_due(site: Site, latest: float, now: float) -> list[int]:
    """Those of the last quarter hour, for a site whose `latest` input was at the last sunset.

    Any other silent site may have a backlog still to come, which such a tick would make late.
    """
    if not site.nowcasts.has_later_leads or not 0 < now - latest < DAY:
        return []
    before, after = (sun_at(site.site, latest + side * _DUSK).elevation for side in (-1, 1))
    day = Day.of(int(now), site.site.longitude)
    first, last = max(latest + HOUR, now - QUARTER_HOUR), min(now, day.start + DAY / 2)
    return [t for t in night_issues(site, day) if first < t <= last] if before > 0 > after else []
