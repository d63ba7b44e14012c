import os

# JAX reads this when it is first imported, which is after the tests are collected.
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "4")
