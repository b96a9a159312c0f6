def compare(*args, **options):
    raise NotImplementedError
