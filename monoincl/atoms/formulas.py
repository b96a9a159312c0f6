def symbolic(*args, **options):
    raise NotImplementedError
