"""Files in and out: site files, archives, loggers, storage and the Parquet sink."""

from ..schemas import renamed as renamed
