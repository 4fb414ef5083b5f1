"""``python -m gnss_tomo_gpu`` is ``gnss-tomo``."""

from gnss_tomo_gpu.cli.main import main

if __name__ == "__main__":
    main(prog_name="gnss-tomo")
