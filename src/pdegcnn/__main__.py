from pdegcnn.cli import main

main()
