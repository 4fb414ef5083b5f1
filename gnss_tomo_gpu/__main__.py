"""``python -m gnss_tomo_gpu`` is ``gnss-tomo``."""

from gnss_tomo_gpu.cli.main import run

if __name__ == "__main__":
    run()
