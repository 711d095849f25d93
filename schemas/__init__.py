"""What data looks like: the site file, Avro messages, Arrow tables and flags."""

from . import renamed as renamed
