from zvnumba.cli.app import main

main()
