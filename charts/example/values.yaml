image: example.com/orders:1.0.0

outrigger:
  image:
    repository: example.com/outrigger
  secrets:
    OUTRIGGER_URL: { name: orders-db, key: url }
  settings:
    datasources:
      default:
        pool:
          max: 10
