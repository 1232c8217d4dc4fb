from slopejax.cli import main

main()
