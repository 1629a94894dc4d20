from gcc_ray.cli import main

main()
