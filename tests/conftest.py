import os

import jax

# Compiling is the main cost of the tests, and XLA's older code generator takes half as long. An unknown flag
# is fatal, so only versions known to have this one get it.
if jax.__version__.startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
jax.config.update("jax_enable_x64", True)
