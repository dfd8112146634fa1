from zvnumba.cli.app import program

program()
