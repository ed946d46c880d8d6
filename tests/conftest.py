import os

# Before MPI starts: ranks talk through shared memory, and each keeps to one core.
os.environ.update(UCX_TLS="self,sm", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MPLBACKEND="Agg")

from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
