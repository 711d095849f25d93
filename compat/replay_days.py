"""Computing and writing a day in one call, without Beam's graph."""

from ..schemas.summary import Summary
from ..transforms.day_writer import WriteDay
from ..transforms.days import step_day
from ..transforms.job import DayInput, Job


def compute_day(item: DayInput, job: Job, harvesting: bool = False) -> Summary:
    """Write a day's products, unless they are there already. With `harvesting`, harvest it too."""
    write, summaries = WriteDay(), list[Summary]()
    write.start_bundle()
    try:
        for made in step_day(item, job, harvesting):
            summaries += [made] if isinstance(made, Summary) else write.process(made)
    finally:
        write.teardown()
    return Summary.merge(summaries)
