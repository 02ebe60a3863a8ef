from upl_dist.cli import main

main()
