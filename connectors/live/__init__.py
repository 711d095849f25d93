"""A live site: from the messages in its topics to ticks, and where a job goes on."""
