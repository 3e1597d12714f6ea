"""One call with a matrix that is not kept: the cheapest way to solve or multiply, in batches."""
