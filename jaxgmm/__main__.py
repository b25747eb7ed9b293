"""`python -m jaxgmm`."""

from jaxgmm.cli import main

raise SystemExit(main())
