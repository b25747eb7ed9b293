"""A sweep on the workers of a `dask.distributed.Client`.

`caller` sends the job and its tasks, `parcel` is the form in which the job travels, and `worker`
checks and runs it. Dask is an extra, so nothing here imports it until a client is given.
"""
