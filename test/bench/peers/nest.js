// The service that one would write by hand for safety: Nest on Fastify, and DISCARD ALL after each request.
import 'reflect-metadata';
import { Body, Controller, HttpCode, Module, Post } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { pool } from './pg-pool.js';

class Queries {
  async query({ sql, params }) {
    const client = await pool.connect();
    try {
      const { rows, rowCount } = await client.query({ text: sql, values: params, rowMode: 'array' });
      return { rows, rowCount };
    } finally {
      // Like Outrigger, it answers without waiting for the scrub.
      client.query('DISCARD ALL').then(() => client.release(), client.release);
    }
  }
}
class App {}

// Plain JavaScript has no decorator syntax.
const method = [Queries.prototype, 'query', Object.getOwnPropertyDescriptor(Queries.prototype, 'query')];
Body()(Queries.prototype, 'query', 0);
Post('query')(...method);
HttpCode(200)(...method);
Controller('v1')(Queries);
Module({ controllers: [Queries] })(App);

const app = await NestFactory.create(App, new FastifyAdapter(), { logger: false });
await app.listen(Number(process.env.PORT), '127.0.0.1');
