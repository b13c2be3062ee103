from gridhorizon.cli import main

main()
