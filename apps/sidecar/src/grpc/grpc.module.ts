import { Module } from '@nestjs/common';
import { GrpcPort } from './grpc-port.js';

@Module({ providers: [GrpcPort] })
export class GrpcModule {}
