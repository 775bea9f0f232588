from .viewing.cli import main

main()
